"""The HTTP service and the command line, around the `pricing` core."""
