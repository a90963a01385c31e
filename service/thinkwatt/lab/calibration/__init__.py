"""From logs of outcomes and costs to a site file whose promises the logs support."""
