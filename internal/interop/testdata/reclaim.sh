# Holds two locks at cache2, whose node loses power and then has 15 s of grace.
nfs4_mount 4.0 cache2 old
nfs4_mount 4.1 cache2 new
nfs4_mount 4.1 cache3 cache3-4.1
nfs4_mount 4.1 vol1 vol1-4.1
exec 3<>/mnt/old/a 4<>/mnt/new/b
flock -n -x 3
flock -n -x 4
: >/mnt/out/locked
await restarted
grace_ends=$((SECONDS + 18))

# A write under a lock that was lost would fail.
write() { echo "$1" | dd conv=fsync status=none >&"$2"; }
for round in during after; do
	write $round 3
	write $round 4
	locked -s /mnt/{cache3,vol1}-4.1/{a,b}
	while ((SECONDS < grace_ends)); do sleep 1; done
done
: >/mnt/out/reclaimed
await broken
refused 'Input/output error' write broken 3
refused 'Input/output error' write broken 4
exec 3>&- 4>&-
same "$(cat /mnt/old/a /mnt/new/b | wc -l)" 4
same "$(flock -n -x /mnt/cache3-4.1/a flock -n -x /mnt/cache3-4.1/b cat /mnt/cache3-4.1/{a,b} | xargs)" 'during after during after'
