"""The engines, which all give the same answers, and the vector code that serves them."""
