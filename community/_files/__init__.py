"""A market whose data is spread over a public file, the host's file and each owner's."""
