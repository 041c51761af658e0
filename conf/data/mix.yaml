# The paper's channels and TR 38.901's, on several arrays and sizes. It needs the sionna extra.
scenarios:
  - {}
  - {channel: &umi {_target_: torchbcse.SionnaChannel, scenario: umi}}
  - array: &panel {_target_: torchbcse.URA, columns: 16, rows: 8}
    channel: &uma {_target_: torchbcse.SionnaChannel, scenario: uma}
  - {array: {_target_: torchbcse.LensArray, num_antennas: 128}}
  - {channel: &rays {_target_: torchbcse.ClusteredChannel, clusters: 2, paths: 3, spread_deg: 8}}
  - {array: {_target_: torchbcse.ULA, num_antennas: 64}, num_users: 4}
  - {channel: *uma}
  - {array: {_target_: torchbcse.LinearArray.irregular, num_antennas: 128}}
  - {array: {_target_: torchbcse.URA, columns: 8, rows: 8}, channel: *umi, num_users: 4, block_length: 64}
  - {array: {_target_: torchbcse.ULA, num_antennas: 32}, num_users: 3, block_length: 48, channel: *rays}
  - {}
  - {array: {_target_: torchbcse.ULA, num_antennas: 96}, num_users: 6, block_length: 200, channel: *umi}
  - {array: *panel, channel: *uma}
