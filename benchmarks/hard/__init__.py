"""Tables on which a simpler default model was wrong without saying so."""
