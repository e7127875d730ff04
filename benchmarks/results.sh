#!/usr/bin/env bash
# The figures of docs/results.md: results.sh SPEECH [STUDY...]. Reports go to out/STUDY.
# FOVBSM_TEST_DATA names the folder of public data that docs/devices.md describes. Without it, the
# studies that need it are passed over.
set -euo pipefail
cd "$(dirname "$0")/.."
speech=$1
shift
all=(paper narrow sensitivity ablation levels still_stream near_ears off_grid two_talkers noisy
    diffuse anywhere hard aria7 semicircle6 rotation turns walk noise faults
    sounds full_band devices dry_devices real_devices near_field own_voice wearer_pool)
data=${FOVBSM_TEST_DATA:-data/public}
sounds=(--sounds "$data/sounds" --leave-out vctk)
heads=(--hrtf "$data/sofa/dtf_nh2.sofa" "$data/sofa/mit_kemar_large_pinna.sofa")

simulate() { # NAME RECIPE [OPTION...]
    fovbsm simulate --speech "$speech" --out "data/generated/$1" --recipe "$2" \
        --splits test "${@:3}"
}
score() { # DATA OUT [OPTION...]
    fovbsm eval --data "data/generated/$1" --out "out/$2" --cue-azimuths 0 "${@:3}"
}
measure() { # SCRIPT [ARGUMENT...]
    mkdir -p out
    python "benchmarks/$1.py" "${@:2}" | tee "out/$1.txt"
}

for study in "${@:-${all[@]}}"; do
    case $study in
    sounds | full_band | *devices | near_field | own_voice | wearer_pool)
        if [[ ! -d $data ]]; then
            echo "$study: passed over. Set FOVBSM_TEST_DATA to the folder of public data." >&2
            continue
        fi
        ;;
    esac
    case $study in
    paper | narrow | sensitivity | levels | still_stream) simulate paper paper ;;
    ablation) fovbsm simulate --speech "$speech" --out data/generated/paper ;;
    aria7 | semicircle6) simulate "$study" other_arrays --array "$study" ;;
    sounds | full_band) simulate "$study" "$study" "${sounds[@]}" ;;
    devices | dry_devices) simulate "$study" "$study" "${sounds[@]}" "${heads[@]}" ;;
    wearer_pool)
        fovbsm simulate --speech "$speech" --out data/generated/wearer --recipe wearer_devices \
            "${heads[@]}"
        ;;
    noise | faults | real_devices | near_field | own_voice) ;;
    *) simulate "$study" "$study" ;;
    esac
    case $study in
    paper) fovbsm eval --speech "$speech" --out out/paper ;;
    narrow) score paper narrow --methods net --model paper-narrow ;;
    sensitivity) fovbsm sweep --recipe sensitivity --out out/sensitivity ;;
    ablation)
        fovbsm train --recipe compact-doa --out runs/compact-doa
        score paper ablation --methods net-fixed-aperture --model net runs/compact-doa
        score paper ablation-tuned --methods net-fixed-aperture --model runs/compact-doa \
            --aperture 20 20
        ;;
    levels)
        for gain in -60 0 40; do
            score paper "level$gain" --scenes 50 --methods net beam --gain-db "$gain"
        done
        ;;
    still_stream) score paper still_stream --scenes 200 --methods bsm-tuned fov net focus beam beam-stream ;;
    turns | walk) score "$study" "$study" --methods bsm-tuned focus beam beam-stream ;;
    rotation) score rotation rotation --methods fov net beam ;;
    sounds | near_ears | two_talkers)
        score "$study" "$study" --scenes 100 --methods bsm-tuned focus beam beam-stream
        ;;
    aria7 | semicircle6 | full_band | devices | dry_devices)
        score "$study" "$study" --methods bsm-tuned focus beam
        ;;
    noise) measure noise --methods beam bsm ;;
    faults) measure faults --scenes 3 ;;
    wearer_pool) measure wearer_pool data/generated/wearer ;;
    near_field) measure near_field "$data/near_field" ;;
    real_devices) measure real_devices "$data" --methods beam beam-stream focus ;;
    own_voice) measure own_voice "$data" ;;
    *) score "$study" "$study" --methods bsm-tuned focus beam ;;
    esac
done
