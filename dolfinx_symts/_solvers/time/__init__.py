"""Integration in time on one grid."""
