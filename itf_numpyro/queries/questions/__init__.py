"""The analyst's questions: probabilities, scenarios, importance and surprises."""
