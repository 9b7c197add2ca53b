"""Files in and out: OpenDSS, the native model file and tables."""
