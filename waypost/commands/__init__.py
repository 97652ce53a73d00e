"""One module for each subcommand of ``waypost`` that is not a daemon."""
