"""Reading tables and arrays, as other programs write them."""
