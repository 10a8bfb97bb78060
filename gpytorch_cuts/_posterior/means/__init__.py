"""Weighted sums of kernel columns, in the forms that are quickest to evaluate and to take apart."""
