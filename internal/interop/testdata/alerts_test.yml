rule_files: [../../../docs/examples/alerts.yml]
tests:
  - interval: 1m
    input_series:
      # c2 holds files and is cut off, c3 is cut off and holds none, and c4 holds files and is connected.
      - {series: 'flexsh_origin_xlds{cluster="c1",volume="vol1",cache_cluster="c2",cache_volume="a"}', values: 3x10}
      - {series: 'flexsh_origin_link_up{cluster="c1",volume="vol1",cache_cluster="c2",cache_volume="a"}', values: 1 1 0x8}
      - {series: 'flexsh_origin_xlds{cluster="c1",volume="vol1",cache_cluster="c3",cache_volume="b"}', values: 0x10}
      - {series: 'flexsh_origin_link_up{cluster="c1",volume="vol1",cache_cluster="c3",cache_volume="b"}', values: 0x10}
      - {series: 'flexsh_origin_xlds{cluster="c1",volume="vol1",cache_cluster="c4",cache_volume="c"}', values: 5x10}
      - {series: 'flexsh_origin_link_up{cluster="c1",volume="vol1",cache_cluster="c4",cache_volume="c"}', values: 1x10}
      # Both volumes fill, and only vol1 is an origin.
      - {series: 'flexsh_origin_caches{cluster="c1",volume="vol1"}', values: 3x10}
      - {series: 'flexsh_volume_size_bytes{cluster="c1",volume="vol1"}', values: 100x10}
      - {series: 'flexsh_volume_used_bytes{cluster="c1",volume="vol1"}', values: 70 78x9}
      - {series: 'flexsh_volume_size_bytes{cluster="c1",volume="vol2"}', values: 100x10}
      - {series: 'flexsh_volume_used_bytes{cluster="c1",volume="vol2"}', values: 99x10}
    alert_rule_test:
      - {eval_time: 2m, alertname: FlexCacheHolderCutOff, exp_alerts: []}
      - eval_time: 4m
        alertname: FlexCacheHolderCutOff
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c1, volume: vol1, cache_cluster: c2, cache_volume: a}
            exp_annotations:
              summary: c2:a is cut off and holds 3 files of c1:vol1
              action: Those files wait at every other site. Restore the link, or if the cache is lost use "vserver locks break".
      - {eval_time: 5m, alertname: FlexCacheOriginFilling, exp_alerts: []}
      - eval_time: 7m
        alertname: FlexCacheOriginFilling
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c1, volume: vol1}
            exp_annotations:
              summary: Origin c1:vol1 is 78% full
              action: Above 80% it grants no XLD, and every write crosses the link. Grow it with "volume size".
