---
# The modules that the example playbooks leave out, on the origin's cluster once it is peered.
# Each creates something, finds it unchanged, and deletes it.
- hosts: localhost
  connection: local
  gather_facts: false
  vars:
    ansible_python_interpreter: "{{ ansible_playbook_python }}"
    login: &login
      hostname: "{{ origin_host }}"
      http_port: "{{ origin_port }}"
      username: "{{ username }}"
      password: "{{ password }}"
      https: true
      validate_certs: false
      use_rest: always
  tasks:
    - netapp.ontap.na_ontap_svm: &svm
        <<: *login
        name: vs9
        comment: made by a playbook
        services: {nfs: {enabled: true, allowed: true}}
      <<: &twice
        loop: [true, false]
        register: result
        failed_when: result.failed | default(false) or result.changed != item
    - netapp.ontap.na_ontap_vserver_peer_permissions: &permission
        <<: *login
        vserver: vs9
        cluster_peer: cluster02
        applications: [flexcache]
      <<: *twice
    - netapp.ontap.na_ontap_interface: &interface
        <<: *login
        vserver: vs9
        interface_name: data9
        interface_type: ip
        address: 127.0.9.1
        netmask: 255.255.255.0
        home_node: cluster01-02
        home_port: e0d
        service_policy: default-data-files
      <<: *twice
    - netapp.ontap.na_ontap_export_policy: &policy
        <<: *login
        vserver: vs9
        name: clients
      <<: *twice
    - netapp.ontap.na_ontap_export_policy_rule: &rule
        <<: *login
        vserver: vs9
        name: clients
        client_match: [127.0.0.0/8, 192.0.2.7]
        protocol: [nfs3, nfs4]
        ro_rule: [sys]
        rw_rule: [sys]
        anonymous_user_id: "65534"
      <<: *twice
    - netapp.ontap.na_ontap_volume: &volume
        <<: *login
        vserver: vs9
        name: vol9
        aggregate_name: aggr2
        size: 2
        junction_path: /vol9
        export_policy: clients
        unix_permissions: "770"
        space_guarantee: none
        snapshot_policy: none
        percent_snapshot_space: 0
      <<: *twice
    - netapp.ontap.na_ontap_volume: {<<: *volume, size: 3, junction_path: /moved, comment: grown}
      <<: *twice
    - netapp.ontap.na_ontap_snapshot: &snapshot
        <<: *login
        vserver: vs9
        volume: vol9
        snapshot: first
        comment: before
      <<: *twice
    - netapp.ontap.na_ontap_rest_cli: {<<: *login, command: volume/snapshot, verb: GET, params: {vserver: vs9, fields: comment}}
      register: result
      failed_when: result.msg.records | map(attribute='comment') | list != ['before']
    - netapp.ontap.na_ontap_rest_info: {<<: *login, gather_subset: [storage/volumes], max_records: 1}
      register: result
      failed_when: result.ontap_info['storage/volumes'].records | map(attribute='name') | list != ['vol1', 'vs1_root', 'vol9', 'vs9_root']

    - netapp.ontap.na_ontap_snapshot: {<<: *snapshot, state: absent}
      <<: &once
        register: result
        failed_when: result.failed | default(false) or not result.changed
    - netapp.ontap.na_ontap_volume: {<<: *volume, state: absent}
      <<: *once
    - netapp.ontap.na_ontap_export_policy_rule: {<<: *rule, state: absent}
      <<: *once
    - netapp.ontap.na_ontap_export_policy: {<<: *policy, state: absent}
      <<: *once
    - netapp.ontap.na_ontap_interface: {<<: *interface, state: absent}
      <<: *once
    - netapp.ontap.na_ontap_vserver_peer_permissions: {<<: *permission, state: absent}
      <<: *once
    - netapp.ontap.na_ontap_svm: {<<: *svm, state: absent}
      <<: *once
