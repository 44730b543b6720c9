# Runs at the branch of the deployment page. The mounts name no port, and lock on the server.
. testdata/common.sh
mkdir /mnt/cache /mnt/origin /mnt/origin-4.1
mount -o vers=3 198.51.100.11:/cache1 /mnt/cache
mount -o vers=3 192.0.2.12:/vol1 /mnt/origin
mount -o vers=4.1 192.0.2.11:/vol1 /mnt/origin-4.1

exec 3<>/mnt/cache/file
flock -n -x 3
locked -s /mnt/origin{,-4.1}/file
flock -n -s 3
flock -n -s /mnt/origin/file true
locked -x /mnt/origin{,-4.1}/file

# A waiter that gives up leaves nothing behind, and one that stays gets the lock.
refused '' flock -w 1 -x /mnt/origin/file true
flock -x /mnt/origin/file true 3>&- &
exec 3>&-
wait $!

# What a host sends when it has restarted releases its locks.
exec 3<>/mnt/cache/file
flock -n -x 3
sm-notify -f -d -m 1
flock -n -x /mnt/origin-4.1/file true
