"""One unbroken closed loop through a log, in place of independent episodes on drawn noise."""
