# Keeps one file open and unsynced while the server is killed and started again.
echo 1000000 >/proc/sys/vm/dirty_background_bytes
{
	head -c 30000000 /dev/urandom
	until [[ -e /mnt/out/restarted ]]; do sleep 0.1; done
	head -c 1000000 /dev/urandom
} | tee /mnt/out/file >/mnt/cache2/file
