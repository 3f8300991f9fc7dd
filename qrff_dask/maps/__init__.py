"""Feature maps: how one block of rows becomes codes, and how a map is drawn or learned."""
