"""What a solve returns: functions, spectra and reports, and their files."""
