# Each site's SMB and NFS ports are in $smb_vol1, $port_vol1 and so on.

# smb_mount PORT NAME USER OPTIONS mounts the share at /mnt/NAME.
smb_mount() {
	mkdir -p "/mnt/$2"
	mount -t cifs -o "port=$1,username=$3,password=$password,nosharesock,noperm,$4" "//$HOST/data" "/mnt/$2"
}
smb_mount "$smb_cache2" smb2 ann vers=3.1.1
smb_mount "$smb_cache3" smb3 bob vers=2.1
smb_mount "$smb_vol1" smb1 bob vers=3.1.1,seal
nfs_mount "$port_cache3" /cache3 v3 lookupcache=none
nfs4_mount 4.0 vol1 v40
nfs4_mount 4.1 cache3 v41
nfs4_mount 4.1 cache2 near
cd /mnt

head -c 3000001 /dev/urandom >/run/data
cp /run/data smb2/from-smb
for reader in v3 v40 v41 smb1; do cmp /run/data $reader/from-smb; done
for writer in v3 v40 v41; do
	cp /run/data $writer/from-$writer
	cmp /run/data smb2/from-$writer
done

# A client that keeps a file open keeps none of its data past another site's write.
printf old >smb2/open
exec 3<smb2/open
same "$(head -c 3 /dev/fd/3)" old
printf new 1<>v3/open
same "$(cat <&3)" new
exec 3<&-

# An NT ACL that is set at one cache holds at every site, until the mode is changed.
ann=S-1-5-21-1718379896-1936219491-1633904741-3002
echo secret >smb2/guarded
setcifsacl -S "ACL:$ann:ALLOWED/0x0/FULL" smb2/guarded
refused 'Permission denied' cat smb3/guarded
refused 'Permission denied' cat smb1/guarded
same "$(cat smb2/guarded)" secret
chmod 644 v3/guarded
same "$(cat smb3/guarded)" secret

# smb_locked MODE FILE... is locked for the SMB client, which has another error for a conflict.
smb_locked() {
	for file in "${@:2}"; do refused 'Permission denied' flock -n "$1" 5 5<>"$file"; done
}

# A lock at cache2 refuses one at cache3 and at the origin, whichever the protocols.
exec 4<>smb2/from-smb
flock -n 4
locked -x {v41,v40}/from-smb
locked -s v41/from-smb
smb_locked -x {smb3,smb1}/from-smb
refused 'Permission denied' dd if=/dev/zero of=smb3/from-smb count=1 conv=notrunc
cmp /run/data smb3/from-smb
exec 4<&-
flock -w 60 v41/from-smb true

exec 4<>near/from-smb
flock -w 60 4
smb_locked -x {smb3,smb1,smb2}/from-smb
refused 'Permission denied' cat smb2/from-smb
flock -s 4
flock -n -s smb3/from-smb true
smb_locked -x smb3/from-smb
exec 4<&-
flock -n smb3/from-smb true
