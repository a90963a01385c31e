"""What the site would have bought without thinkwatt: the same tasks, each started as it arrived."""
