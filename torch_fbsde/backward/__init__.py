"""The one backward pass, with its designs and its backups."""
