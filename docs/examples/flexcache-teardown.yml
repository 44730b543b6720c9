---
# Undoes flexcache.yml, and takes the same variables. The origin volume stays
# unless -e delete_origin=true is given.
- name: Delete a FlexCache and its peerings
  hosts: localhost
  connection: local
  gather_facts: false

  vars:
    ansible_python_interpreter: "{{ ansible_playbook_python }}"
    origin_svm: vs_origin
    origin_volume: vol1
    cache_svm: vs_cache
    cache_volume: vol1_cache
    delete_origin: false
    verify_tls: false

  tasks:
    - name: Look for the FlexCache in write-back mode
      netapp.ontap.na_ontap_rest_info:
        <<: &cache
          hostname: "{{ cache_host }}"
          http_port: "{{ cache_port }}"
          username: "{{ username }}"
          password: "{{ password }}"
          https: true
          validate_certs: "{{ verify_tls }}"
          use_rest: always
        gather_subset: [storage/flexcache/flexcaches]
        parameters:
          svm.name: "{{ cache_svm }}"
          name: "{{ cache_volume }}"
          writeback.enabled: true
      register: caches

    - name: Turn write-back off, which flushes the dirty data
      netapp.ontap.na_ontap_restit:
        <<: *cache
        method: PATCH
        api: "storage/flexcache/flexcaches/{{ item.uuid }}"
        query: {return_timeout: 30}
        body: {writeback: {enabled: false}}
        wait_for_completion: true
      loop: "{{ caches.ontap_info['storage/flexcache/flexcaches'].records }}"

    - name: Delete the FlexCache
      netapp.ontap.na_ontap_flexcache:
        <<: *cache
        state: absent
        vserver: "{{ cache_svm }}"
        name: "{{ cache_volume }}"
        force_unmount: true
        force_offline: true

    - name: Delete the SVM peering
      netapp.ontap.na_ontap_vserver_peer:
        <<: *cache
        state: absent
        vserver: "{{ cache_svm }}"
        peer_vserver: "{{ origin_svm }}"

    - name: Delete the cluster peering
      netapp.ontap.na_ontap_cluster_peer:
        <<: *cache
        state: absent
        peer_options: &origin
          hostname: "{{ origin_host }}"
          http_port: "{{ origin_port }}"
          username: "{{ username }}"
          password: "{{ password }}"
          https: true
          validate_certs: "{{ verify_tls }}"
          use_rest: always
        # The module demands the names, but goes by the addresses when it has them.
        source_cluster_name: unused
        dest_cluster_name: unused
        source_intercluster_lifs: "{{ cache_ic }}"
        dest_intercluster_lifs: "{{ origin_ic }}"

    - name: Delete the origin volume
      netapp.ontap.na_ontap_volume:
        <<: *origin
        state: absent
        vserver: "{{ origin_svm }}"
        name: "{{ origin_volume }}"
      when: delete_origin | bool
