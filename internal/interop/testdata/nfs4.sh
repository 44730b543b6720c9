# Each site is mounted by version 3 at /mnt/VOLUME, and here by 4.0 and 4.1.
for volume in vol1 cache2 cache3; do
	nfs4_mount 4.0 $volume $volume-4.0
	nfs4_mount 4.1 $volume $volume-4.1
done

# With no version given the client asks for 4.2, is refused, and settles for 4.1.
nfs4_mount '' cache2 here
[[ $(findmnt -no OPTIONS /mnt/here) == *vers=4.1* ]]
refused 'not supported' nfs4_mount 4.2 cache2 newer

# The root leads across the junctions.
mkdir /mnt/root
mount -t nfs -o "vers=4.1,port=$port_vol1" "$HOST:/" /mnt/root
same "$(ls /mnt/root)" vol1

head -c 3000000 /dev/urandom >/run/data
for pair in 'cache2 cache3-4.0' 'cache2-4.0 cache3-4.1' 'cache2-4.1 vol1' 'vol1-4.1 cache3' 'cache3-4.0 vol1-4.1'; do
	read -r from to <<<"$pair"
	cp /run/data "/mnt/$from/from-$from"
	cmp /run/data "/mnt/$to/from-$from"
done
cmp /run/data /mnt/root/vol1/from-cache2

for version in 4.0 4.1; do
	others=(/mnt/{vol1,cache3}-4.{0,1}/lock-$version)
	exec 3<>/mnt/cache2-$version/lock-$version
	flock -n -x 3
	locked -s "${others[@]}"
	flock -n -s 3
	locked -x "${others[@]}"
	flock -n -s "${others[2]}" true
	flock -x "${others[3]}" true 3>&- &
	exec 3>&-
	wait $!
done

nfs4_mount 4.0 cache3 there
. testdata/posix.sh
