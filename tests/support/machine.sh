#!/bin/bash
# Becomes the systemd of a throwaway machine. tests/support/machine.py runs this as process 1 of new
# namespaces. The machine's root is in memory, and all that it sees of the host is read-only.
set -euo pipefail
root=$1 python_home=$2 python=$3 libraries=$4 source=$5
[ $$ = 1 ]
umask 022

share() {
  mkdir -p "$root$2"
  mount --bind -o ro "$1" "$root$2"
}

mount -t tmpfs -o mode=755 root "$root"
cd "$root"
mkdir -p dev etc/systemd/system opt/source proc root run sys var/log
mkdir -m 1777 tmp var/tmp
for name in bin lib lib64 sbin; do
  if [ -L "/$name" ]; then cp -P "/$name" .; elif [ -d "/$name" ]; then share "/$name" "/$name"; fi
done
for folder in /usr /etc/alternatives /etc/ssl; do share $folder $folder; done
share "$python_home" /opt/python
share "$libraries" /opt/libraries
cp -a "$source"/{daemonkit,deploy,ooniprobe_ctl,rdsys,routing,snowflake_broker,twisted,waypost} opt/source
chmod -R a+rX opt/source

mount -t tmpfs -o mode=755 dev dev
cp -a /dev/{full,null,random,tty,urandom,zero} dev
ln -s /proc/self/fd dev/fd
ln -s /proc/self/fd/0 dev/stdin
mknod dev/ptmx c 5 2
mkdir dev/pts dev/shm
mount -t proc proc proc
share proc/sys /proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup

echo 'root:x:0:0::/root:/bin/sh' >etc/passwd
echo 'root:x:0:' >etc/group
echo '127.0.0.1 localhost' >etc/hosts
echo 'nameserver 127.0.0.1' >etc/resolv.conf
cp -L /etc/os-release etc
cat - /etc/ld.so.conf.d/*.conf <<<'/opt/python/lib' >etc/ld.so.conf
for target in basic multi-user network-online shutdown sockets sysinit; do
  printf '[Unit]\nDefaultDependencies=no\nWants=systemd-journald.socket\n' >etc/systemd/system/$target.target
done
cp /lib/systemd/system/systemd-journald.{service,socket} etc/systemd/system
ln -s /dev/null etc/systemd/system/systemd-journald-audit.socket
cp /lib/systemd/system/systemd-journald-dev-log.socket etc/systemd/system

mkdir host
pivot_root . host
hash -r
umount -l /host
rmdir /host
# As on a real machine. systemd passes credentials to a service by way of a shared mount.
mount --make-rshared /
ldconfig

# In place of "pip install", which would need a network.
"/opt/python/bin/$python" -m venv --without-pip /opt/waypost
printf '/opt/source\n/opt/libraries\n' >"/opt/waypost/lib/$python/site-packages/waypost.pth"
printf '#!/opt/waypost/bin/python\nfrom waypost.cli import main\nmain()\n' >/opt/waypost/bin/waypost
chmod +x /opt/waypost/bin/waypost

export container=other SYSTEMD_UNIT_PATH=/etc/systemd/system SYSTEMD_GENERATOR_PATH=/nonexistent
exec setpriv --bounding-set -sys_boot,-sys_module,-sys_rawio,-sys_time,-syslog,-audit_control \
  /lib/systemd/systemd --unit=multi-user.target
