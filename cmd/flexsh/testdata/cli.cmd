# The lab of the transcripts in cli/. Each leaves it as it was.
lab cluster create -cluster cluster1 -nodes 2
vserver create -vserver vs1 -aggregate aggr1
vserver create -vserver vs2 -aggregate aggr1
volume create -vserver vs1 data aggr1 10GB -comment "a, b"
volume create -vserver vs1 logs aggr1 3.7GB -comment "*"
volume create -vserver vs1 a_very_long_name aggr1 400m -state offline
volume create -vserver vs2 data aggr1 1g
