# TR 38.901 over a whole OFDM slot, with the sionna extra; for slots.
_target_: torchbcse.sionna.SlotChannel
scenario: uma # uma, umi or rma
carrier: 3.5e9
subcarriers: 144
subcarrier_spacing: 30e3
min_speed_kmh: 0
max_speed_kmh: 30
