# Antenna positions, in any form that `torchbcse estimate --array FILE` reads.
path: ???
variable: null
carrier: null # in Hz, for positions in metres; without it they are in wavelengths
sign: -1
