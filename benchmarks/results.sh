#!/usr/bin/env bash
# Measure the manual's figures: results.sh SPEECH [STUDY...]. Each study leaves a report in
# out/STUDY or its tables in out/STUDY.md, and publish.py then puts them in the pages.
# FOVBSM_TEST_DATA names the folder of public data that docs/contributing.md describes. Without it,
# the studies that need it are passed over.
set -euo pipefail
cd "$(dirname "$0")/.."
speech=$1
shift
all=(paper narrow sensitivity ablation still_stream
    near_ears off_grid two_talkers anywhere noisy hard sounds full_band rotation turns walk
    aria7 semicircle6 devices dry_devices
    real_devices conversation tuning noise faults head ambisonics near_field
    own_voice voice_gain wearer_pool magls step_program live)
data=${FOVBSM_TEST_DATA:-data/public}
sounds=(--sounds "$data/sounds" --leave-out vctk)
heads=(--hrtf "$data/sofa/dtf_nh2.sofa" "$data/sofa/mit_kemar_large_pinna.sofa")
ours=(focus beam beam-stream)

simulate() { # NAME RECIPE [OPTION...]
    fovbsm simulate --speech "$speech" --out "data/generated/$1" --recipe "$2" "${@:3}"
}
score() { # DATA OUT [OPTION...]
    fovbsm eval --data "data/generated/$1" --out "out/$2" --cue-azimuths 0 "${@:3}"
}
keep() { # What a study prints is kept only if it ends well.
    mkdir -p out
    "$@" | tee "out/$study.part"
    mv "out/$study.part" "out/$study.md"
}
measure() { # SCRIPT [ARGUMENT...]
    keep python "benchmarks/$1.py" "${@:2}"
}
live() { # Its lines are no table, so they are indented as a listing.
    python benchmarks/live.py | sed 's/^/    /'
}

for study in "${@:-${all[@]}}"; do
    if [[ " ${all[*]} " != *" $study "* ]]; then
        echo "There is no study $study. Choose from: ${all[*]}" >&2
        exit 2
    fi
    case $study in
    sounds | full_band | *devices | conversation | tuning | faults | ambisonics | near_field | \
        *voice* | wearer_pool)
        if [[ ! -d $data ]]; then
            echo "$study: passed over. Set FOVBSM_TEST_DATA to the folder of public data." >&2
            continue
        fi
        ;;
    esac
    case $study in
    paper | narrow | sensitivity | still_stream | ambisonics) simulate paper paper --splits test ;;
    ablation) simulate paper paper ;;
    magls) simulate small paper --scenes 3000 ;;
    aria7 | semicircle6) simulate "$study" other_arrays --splits test --array "$study" ;;
    sounds | full_band) simulate "$study" "$study" --splits test "${sounds[@]}" ;;
    devices | dry_devices) simulate "$study" "$study" --splits test "${sounds[@]}" "${heads[@]}" ;;
    near_ears | off_grid | two_talkers | anywhere | noisy | hard | rotation | turns | walk)
        simulate "$study" "$study" --splits test
        ;;
    wearer_pool) simulate wearer wearer_devices "${heads[@]}" ;;
    esac
    case $study in
    paper) fovbsm eval --speech "$speech" --out out/paper --methods fov net srp-phat oracle ;;
    narrow) score paper narrow --methods net --model paper-narrow ;;
    sensitivity) fovbsm sweep --recipe sensitivity --out out/sensitivity ;;
    ablation)
        fovbsm train --recipe compact-doa --out runs/compact-doa
        doa=(--methods net-fixed-aperture --model runs/compact-doa)
        score paper ablation/doa "${doa[@]}"
        score paper ablation/doa-20 "${doa[@]}" --aperture 20 20
        score paper ablation/full --methods net-fixed-aperture
        score paper ablation/predicted --methods net
        ;;
    still_stream) score paper still_stream --scenes 200 --methods bsm-tuned fov net "${ours[@]}" ;;
    devices) score devices devices --methods bsm-tuned "${ours[@]}" ;;
    real_devices) measure real_devices "$data" --studies six four aids --methods fov "${ours[@]}" ;;
    conversation) measure real_devices "$data" --studies conversation --methods "${ours[@]}" ;;
    tuning) measure real_devices "$data" --tune ;;
    noise) measure noise --methods bsm beam --arrays aria5 glasses4 ;;
    faults) measure faults --scenes 3 --glasses "$data/glasses" ;;
    head) measure head --methods beam focus bsm-tuned ;;
    ambisonics)
        measure ambisonics --methods bsm-tuned beam --scenes data/generated/paper --data "$data"
        ;;
    near_field) measure near_field "$data/near_field" ;;
    own_voice) measure own_voice "$data" --tables offline ;;
    voice_gain) measure own_voice "$data" --tables gain ;;
    wearer_pool) measure wearer_pool data/generated/wearer ;;
    magls) measure magls data/generated/small ;;
    step_program) measure step_program ;;
    live) keep live ;;
    *) score "$study" "$study" --scenes 100 --methods bsm-tuned "${ours[@]}" ;;
    esac
done
