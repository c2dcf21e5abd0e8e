"""Networks in virtual time: the two engines, with their radio, faults and logs."""
