"""The wearer's own voice: a method that wraps any other, and enrolment."""
