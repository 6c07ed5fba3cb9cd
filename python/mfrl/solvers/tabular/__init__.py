"""Q tables on the simplex grid."""
