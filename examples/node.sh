#!/bin/sh
# A node with nothing but curl and jq. COMMAND prints the sensor's value.
#
#     covnet create house --sensors kitchen,hall --budget 1 --period-seconds 1
#     sh examples/node.sh house hall cut -d ' ' -f 1 /proc/loadavg
#
# COVNET_URL and COVNET_TOKEN say where the service is; ROUNDS makes it stop after so many.
# It keeps no buffer: a reading that curl's retries cannot deliver is lost.
set -eu
[ $# -ge 3 ] || { echo "usage: $0 NETWORK SENSOR COMMAND..." >&2; exit 2; }
base=${COVNET_URL:-http://127.0.0.1:8000}/v1/networks/$1
sensor=$2
shift 2

request() {
    # The token goes by standard input, where the process list does not show it.
    printf '%s\n' "${COVNET_TOKEN:+Authorization: Bearer $COVNET_TOKEN}" |
        curl --silent --show-error --fail --max-time 10 --retry 3 --header @- "$@"
}

follow_plan() {
    plan=$(request "$base/probabilities") || return
    plan=$(printf '%s' "$plan" | jq -r --arg id "$sensor" '[
        .version,
        .p[.sensors | index($id) // error("the network has no sensor \($id)")],
        .batch_size,
        .period_seconds // error("the network has no period_seconds"),
        (.start_time | capture("(?<s>[^.Z]*)(?<f>[.0-9]*)") | (.s + "Z" | fromdate) + ("0" + .f | tonumber))
    ] | @tsv') || return
    read -r version p batch_size period start <<EOF
$plan
EOF
}

follow_plan
played=0
round=-1
while [ "$played" != "${ROUNDS:-}" ]; do
    read -r round pause drawn <<EOF
$(jq -nr "([$round, (now - $start) / $period | floor] | max + 1) as \$round | [
    \$round,
    ([$start + \$round * $period - now, 0] | max),
    $(od -An -N4 -tu4 /dev/urandom) / 4294967296 < $p
] | @tsv")
EOF
    sleep "$pause"

    # The coin came first, so a sensor that was not drawn is not read at all.
    value=
    if [ "$drawn" = true ]; then value=$("$@") || value=; fi

    # Without a reading, a node sends progress only in its first round and at the end of each batch.
    if [ -n "$value" ] || [ "$played" = 0 ] || [ $(((round + 1) % batch_size)) = 0 ]; then
        body=$(jq -nc --arg id "$sensor" --arg value "$value" --argjson round "$round" --argjson p "$p" '
            {progress: {($id): $round}, readings: [{sensor: $id, $round, value: ($value | tonumber?), $p}]}')
        if reply=$(request --header "Content-Type: application/json" --data "$body" "$base/observations"); then
            [ "$(printf '%s' "$reply" | jq .plan_version)" = "$version" ] || follow_plan || true
        fi
    fi
    played=$((played + 1))
done
