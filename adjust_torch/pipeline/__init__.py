"""From a scan to a result, whole or in parts: the one path that Python and the command line both take."""
