"""From a scan and settings to a result: the set-up around a method, and the record of its run."""
