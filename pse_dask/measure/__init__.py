"""Step 5: from a map and a mask to scores, and the integer sums that merge them."""
