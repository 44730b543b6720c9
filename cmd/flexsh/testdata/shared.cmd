# The lab that most tests share. Each makes its own volumes and users in it.
lab cluster create -cluster cluster1
lab cluster create -cluster cluster2

cluster1::> vserver create -vserver vs1 -aggregate aggr1
vserver nfs create -vserver vs1
vserver export-policy rule create -vserver vs1 -policyname default -clientmatch 127.0.0.0/8 -rorule sys -rwrule sys -superuser sys
volume create -vserver vs1 -volume vol1 -aggregate aggr1 -size 10GB -junction-path /vol1 -unix-permissions 0777
volume create -vserver vs1 -volume vol2 -aggregate aggr1 -size 1GB
vserver create -vserver scratch -aggregate aggr1
cluster peer create -peer-addrs 127.0.2.1 -passphrase shared-lab-passphrase -initial-allowed-vserver-peers vs1

cluster2::> vserver create -vserver vs2 -aggregate aggr1
vserver nfs create -vserver vs2
vserver export-policy rule create -vserver vs2 -policyname default -clientmatch 127.0.0.0/8 -rorule sys -rwrule sys -superuser sys
cluster peer create -peer-addrs 127.0.1.1 -passphrase shared-lab-passphrase
vserver peer create -vserver vs2 -peer-vserver vs1 -peer-cluster cluster1 -applications flexcache
cluster2::*> volume flexcache create -vserver vs2 -volume cache2 -aggr-list aggr1 -size 1GB -origin-vserver vs1 -origin-volume vol1 -junction-path /cache2 -is-writeback-enabled true

# A dirty file that takes ten minutes to flush gives tests something to interrupt.
lab client write -vserver vs2 -path /cache2/held -size 5MB
lab link modify -cluster cluster1 -peer cluster2 -bandwidth 64Kbps
