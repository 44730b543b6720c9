# Runs a lab without root, in namespaces of its own. They are set up as a desktop is:
# everyone may use FUSE, and the user has a range of IDs. $flexsh is the program.
. testdata/common.sh
ip link set lo up
exec 3<"$flexsh"
mount -t tmpfs tmpfs /tmp
cd /tmp
install /dev/fd/3 flexsh
mknod -m 666 fuse c 10 229
mount --bind fuse /dev/fuse
touch ranges
mount --bind ranges /etc/subuid
mount --bind ranges /etc/subgid
user=$(id -u daemon)
as_daemon() { HOME=/tmp PATH=/usr/bin:/bin as_user "$user" "$@"; }
run() { as_daemon ./flexsh --dir lab "$@"; }

as_daemon ./flexsh lab --dir lab >log 2>&1 &
until grep -qs '^ready' log; do sleep 0.1; done
create='vserver cifs create -vserver vs1 -cifs-server smb1 -workgroup work'
refused /etc/subuid run -c "$create"
echo daemon:200000:65536 >ranges
run <<COMMANDS
$create
vserver cifs share create -share-name data -path /vol1
vserver cifs users-and-groups local-user create -user-name ann -unix-id 1001
secret123
secret123
COMMANDS
port=$(run --json -c 'lab endpoint show -protocol smb' | sed 's/.*"127.0.0.1:\([0-9]*\)".*/\1/')
echo hello >file
smbclient -s /dev/null -p "$port" -U ann%secret123 //127.0.0.1/data -c 'put file; put file file:note'

as_daemon mkdir folder
as_daemon ./flexsh mount --dir lab vs1:/vol1 folder >mounted &
until grep -qs mounted mounted; do sleep 0.1; done
same "$(as_daemon stat -c %u folder/file) $(as_daemon cat folder/file)" '1001 hello'
as_daemon fusermount3 -u folder
wait $!
