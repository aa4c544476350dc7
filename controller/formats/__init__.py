"""Every file that irsctl reads or writes."""
