"""What a run leaves: traces and kept states, in one form whichever driver made them."""
