"""The paper's five steps, corrected."""
