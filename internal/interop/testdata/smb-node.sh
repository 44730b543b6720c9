# Runs a real node in an empty network namespace. $flexsh is the program and $dir an empty directory.
. testdata/common.sh
ip link set lo up
cd "$dir"
"$flexsh" node --dir node 2>log &
run() { "$flexsh" --dir node "$@"; }
until grep -q 'has started' log; do sleep 0.1; done
run <<'COMMANDS'
cluster create -clustername east
storage aggregate create -aggregate aggr1 -node east-01
vserver create -vserver vs1
volume create -volume vol1 -aggregate aggr1 -size 1GB -junction-path /vol1 -unix-permissions 0777
network interface create -vserver vs1 -lif early -data-protocol cifs -home-node east-01 -address 127.0.0.2 -netmask-length 8
COMMANDS
same "$(ss -Hltn 'sport = 445')" ""
run <<'COMMANDS'
vserver cifs create -cifs-server east -workgroup work
vserver cifs share create -share-name data -path /vol1
vserver cifs users-and-groups local-user create -user-name ann
secret123
secret123
vserver cifs users-and-groups local-user create -user-name bob
secret123
secret123
network interface create -vserver vs1 -lif late -data-protocol nfs,cifs -home-node east-01 -address 127.0.0.3 -netmask-length 8
COMMANDS
as() { "$2" -s /dev/null -U "$1%secret123" "${@:3}"; }
echo hello >file
as ann smbclient //127.0.0.2/data -c 'put file; mkdir dir'
same "$(as bob smbclient //127.0.0.3/data -E -c 'get file -' 2>/dev/null)" hello

# A directory's ACL is inherited, and names users as the server does.
as ann smbcacls //127.0.0.2/data dir -S 'ACL:EAST\ann:ALLOWED/OI|CI/FULL,ACL:EAST\bob:ALLOWED/OI|CI/READ'
as ann smbclient //127.0.0.2/data -c 'put file dir/file'
acl=$(as bob smbcacls //127.0.0.3/data dir/file)
[[ $acl == *'OWNER:EAST\ann'*'ACL:EAST\bob:ALLOWED/'*'/READ'* ]] || same "$acl" "an inherited ACL"
refused ACCESS_DENIED as bob smbclient //127.0.0.3/data -c 'put file dir/file'

run -c 'set -confirmations off; vserver cifs delete'
same "$(ss -Hltn 'sport = 445')" ""
