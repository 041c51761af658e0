# An upright panel with two polarisations, as Sionna orders it; for slots.
_target_: torchbcse.DualPolarized
panel:
  _target_: torchbcse.URA
  columns: 8
  rows: 4
  spacing: 0.5
  sign: 1
