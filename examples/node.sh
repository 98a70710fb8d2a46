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
        .sampling // "independent",
        .seed // 0,
        ((.sensors | index($id) // error("the network has no sensor \($id)")) as $position
            | $position, .p[$position], (.p[$position] * 1073741824 | ceil)),
        .batch_size,
        .period_seconds // error("the network has no period_seconds"),
        (.start_time | capture("(?<s>[^.Z]*)(?<f>[.0-9]*)") | (.s + "Z" | fromdate) + ("0" + .f | tonumber))
    ] | @tsv') || return
    read -r version sampling seed position p threshold batch_size period start <<EOF
$plan
EOF
}

# Sets x to MurmurHash3's 32-bit finaliser of the argument.
mix() {
    x=$(($1 & 0xFFFFFFFF))
    x=$(((x ^ x >> 16) * 0x85EBCA6B & 0xFFFFFFFF))
    x=$(((x ^ x >> 13) * 0xC2B2AE35 & 0xFFFFFFFF))
    x=$((x ^ x >> 16))
}

# Succeeds if this round's 30-bit draw is under p. docs/sampling.md defines the two schedules.
is_due() {
    case $sampling in
        independent) [ $(($(od -An -N4 -tu4 /dev/urandom) >> 2)) -lt "$threshold" ]; return ;;
        together) hold=5 stream=0 ;;
        staggered) hold=4 stream=$((position + 1)) ;;
    esac
    mix "$seed"
    mix $((x + stream))
    key=$x draw=0 k=0
    while [ $k -lt 30 ]; do
        bits=$(((round & 0xFFFFFFFF) >> k))
        mix $((key ^ ((bits >> (hold + 1)) * 32 + k)))
        draw=$((draw * 2 + ((bits ^ bits >> hold ^ x) & 1))) k=$((k + 1))
    done
    [ $draw -lt "$threshold" ]
}

follow_plan
played=0
round=-1
while [ "$played" != "${ROUNDS:-}" ]; do
    # The next round, and the time until it begins. A clock that is set far back is followed.
    read -r round pause <<EOF
$(jq -nr "((now - $start) / $period | floor) as \$current
    | ([if $round - \$current > $batch_size then -1 else $round end, \$current] | max + 1) as \$round
    | [\$round, ([$start + \$round * $period - now, 0] | max)] | @tsv")
EOF
    sleep "$pause"

    # A sensor that is not due is not read at all.
    value=
    if is_due; then value=$("$@") || value=; fi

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
