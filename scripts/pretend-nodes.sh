#!/usr/bin/env bash
# Runs a command under Open MPI 4 on pretend nodes of this machine:  pretend-nodes.sh 2,0,1 COMMAND...
# puts two ranks on node-1, none on node-2 and one on node-3.
#
# A node has its own network, host name and /dev/shm, and shares the other files, as on a cluster. The nodes are joined
# by a bridge that leads nowhere else. Nothing outlives the command. It needs iproute2, and root or user namespaces.
#   LINK_RATE=800mbit   limits what each node sends
#   NODE_CACHES=DIR     gives each node its own cache, in DIR/node-N
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

if [[ ${PRETEND_LOGIN:-} != "$$" ]]; then  # only as the first process of the namespaces made here
    as_root=()
    [[ $(id -u) == 0 ]] || as_root=(--user --map-root-user)
    PRETEND_LOGIN=1 exec unshare "${as_root[@]}" --net --uts --pid --fork --kill-child --mount-proc "$BASH" "$0" "$@"
fi
IFS=, read -ra counts <<<"${1:?give the ranks of each node, such as 2,2, and then a command}"
shift

own_shared_memory=(mount -t tmpfs -o size=90% tmpfs /dev/shm)
"${own_shared_memory[@]}"
hostname login
ip link set lo up
ip link add wire mtu 9000 type bridge
ip address add 10.0.0.254/24 dev wire
ip link set wire up

hosts='' ranks=0
for index in "${!counts[@]}"; do
    number=$((index + 1))
    unshare --net --uts --ipc --mount sleep infinity &
    node=$!
    until [[ $(</proc/$node/comm) == sleep ]]; do sleep 0.01; done
    on_node=(nsenter --target "$node" --net --uts --ipc --mount)
    "${on_node[@]}" hostname "node-$number"
    "${on_node[@]}" "${own_shared_memory[@]}"
    ip link add "port$number" mtu 9000 type veth peer name wire mtu 9000 netns "$node"
    ip link set "port$number" master wire up
    "${on_node[@]}" ip address add "10.0.0.$number/24" dev wire
    "${on_node[@]}" ip link set lo up
    "${on_node[@]}" ip link set wire up
    [[ -z ${LINK_RATE:-} ]] || "${on_node[@]}" tc qdisc add dev wire root tbf rate "$LINK_RATE" burst 256kb latency 200ms
    export "NODE_$number=$node"
    [[ ${counts[index]} == 0 ]] || hosts+=,10.0.0.$number:${counts[index]}
    ranks=$((ranks + counts[index]))
done

# In place of ssh. Open MPI splits the agent's path at spaces and colons, so it goes where there are none.
cat >/dev/shm/agent <<'AGENT'
number=${1##*.} && node=NODE_$number && shift
export PRETEND_NODE=node-$number
[[ -z $NODE_CACHES ]] || export XDG_CACHE_HOME=$NODE_CACHES/$PRETEND_NODE
exec nsenter --target "${!node}" --net --uts --ipc --mount sh -c "$*"
AGENT
TMPDIR=/dev/shm "${MPIEXEC:-mpirun}" --allow-run-as-root --bind-to none --host "${hosts#,}" -n "$ranks" \
    --mca plm rsh --mca plm_rsh_agent "bash /dev/shm/agent" --mca plm_rsh_no_tree_spawn 1 \
    --mca pml ob1 --mca btl self,vader,tcp --mca btl_tcp_if_include wire --mca oob_tcp_if_include wire "$@"
exit
