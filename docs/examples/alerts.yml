# Prometheus rules for flexsh. Scrape one management address of each cluster.
groups:
  - name: flexsh
    rules:
      - record: volume:flexsh_cache_hits:ratio_rate5m
        expr: 1 - rate(flexsh_cache_missed_blocks_total[5m]) / rate(flexsh_cache_requested_blocks_total[5m])

      - alert: FlexCacheHolderCutOff
        expr: flexsh_origin_xlds > 0 and flexsh_origin_link_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.cache_cluster }}:{{ $labels.cache_volume }} is cut off and holds {{ $value }} files of {{ $labels.cluster }}:{{ $labels.volume }}"
          action: Those files wait at every other site. Restore the link, or if the cache is lost use "vserver locks break".

      - alert: FlexCacheOriginFilling
        expr: >-
          flexsh_volume_used_bytes / flexsh_volume_size_bytes > 0.75
          and flexsh_origin_caches > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Origin {{ $labels.cluster }}:{{ $labels.volume }} is {{ $value | humanizePercentage }} full"
          action: Above 80% it grants no XLD, and every write crosses the link. Grow it with "volume size".

      - alert: FlexCacheDirtyDataOld
        expr: flexsh_cache_dirty_age_seconds > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.cluster }}:{{ $labels.volume }} has had a change that its origin lacks for {{ $value | humanizeDuration }}"
          action: '"volume flexcache dirty show" says what each file waits for.'

      - alert: ClusterWithoutLeader
        expr: max by (cluster) (flexsh_raft_has_leader) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.cluster }} has no majority"
          action: File I/O goes on, but nothing can be changed. "cluster show" says which nodes are down.
