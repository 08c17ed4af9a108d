"""How far the chains' answers may lie from the posterior's, and what would bring them nearer."""
