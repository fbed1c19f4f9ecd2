"""A lead with a finite band, as a few extra orbitals with a wide-band loss."""
