"""What users call. It checks their arguments, and hands the work to the rooms below."""
