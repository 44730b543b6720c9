# The smallest lab with a volume, for tests that need one of their own.
lab cluster create -cluster cluster1
vserver create -vserver vs1 -aggregate aggr1
volume create -vserver vs1 -volume vol1 -aggregate aggr1 -size 1GB
