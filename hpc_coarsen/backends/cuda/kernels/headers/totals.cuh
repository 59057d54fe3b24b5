// A total is a sum or a maximum. A maximum passes over NaN.
DEVICE double empty_total(bool is_sum) { return is_sum ? 0 : -1.7976931348623157e308; }
DEVICE double joined(bool is_sum, double a, double b) { return is_sum ? a + b : fmax(a, b); }
