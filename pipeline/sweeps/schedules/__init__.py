"""One feedback for a range of Reynolds numbers, designed on the points of a sweep."""
