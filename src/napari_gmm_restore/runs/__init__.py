"""One run, for the panel, the command and scripts: a `Request`, a `Run`, and its store."""
