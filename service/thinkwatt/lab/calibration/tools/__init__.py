"""The logs of evaluation tools, each turned into a table with the columns of our own."""
