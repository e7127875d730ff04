# The public API. `__init__.py` reads this list, and loads each name on first use.
from .acoustics.arrays import (
    FreeFieldArray as FreeFieldArray,
    MeasuredArray as MeasuredArray,
    MicrophoneArray as MicrophoneArray,
    RigidSphereArray as RigidSphereArray,
)
from .acoustics.directions import (
    angles_deg as angles_deg,
    fibonacci_grid as fibonacci_grid,
    unit_vector as unit_vector,
)
from .acoustics.responses import Responses as Responses
from .acoustics.steering import (
    free_field_steering as free_field_steering,
    open_sphere_steering as open_sphere_steering,
    rigid_sphere_steering as rigid_sphere_steering,
)
from .acoustics.stft import bin_frequencies as bin_frequencies, istft as istft, stft as stft
from .errors import InputError as InputError, InputWarning as InputWarning
from .evaluation.api import evaluate as evaluate
from .evaluation.gradients import check_gradients as check_gradients
from .evaluation.results import Evaluation as Evaluation
from .evaluation.sweep import Sweep as Sweep, sweep as sweep
from .filters.apply import (
    apply_filters as apply_filters,
    convolve as convolve,
    fir_taps as fir_taps,
    reproduced_hrtf as reproduced_hrtf,
)
from .filters.masks import (
    FieldOfView as FieldOfView,
    hard_mask as hard_mask,
    soft_mask as soft_mask,
)
from .filters.rig import (
    Estimate as Estimate,
    Rig as Rig,
    Sources as Sources,
    design_filters as design_filters,
    prepare_rig as prepare_rig,
    turn_head as turn_head,
)
from .filters.solve import (
    Columns as Columns,
    Design as Design,
    Filters as Filters,
    prepare_design as prepare_design,
    solve as solve,
)
from .io.arrays import (
    load_array as load_array,
    measured_array as measured_array,
    save_array_sofa as save_array_sofa,
)
from .io.hrtf import load_hrtf as load_hrtf
from .methods.beam.render import render_beam as render_beam
from .methods.engine import Engine as Engine
from .methods.focus.device import Searcher as Searcher, prepare_searcher as prepare_searcher
from .methods.focus.refiner import locate_sources as locate_sources
from .methods.interface import (
    Event as Event,
    Method as Method,
    Moment as Moment,
    Plan as Plan,
    Stretch as Stretch,
)
from .methods.learning import (
    LossWeights as LossWeights,
    Outcome as Outcome,
    total_loss as total_loss,
)
from .methods.model import Model as Model, load_model as load_model
from .methods.net.learning import view_losses as view_losses
from .methods.reports import Segment as Segment
from .methods.voice.enrolled import Voice as Voice, load_voice as load_voice
from .methods.voice.enrolment import enrol_voice as enrol_voice
from .metrics.cues import (
    cue_errors as cue_errors,
    icld_db as icld_db,
    ild_db as ild_db,
    ild_error_db as ild_error_db,
    ipd_deg as ipd_deg,
    itd_error_us as itd_error_us,
    itd_s as itd_s,
)
from .metrics.direct import direct_errors as direct_errors
from .metrics.nmse import nmse_db as nmse_db
from .metrics.timbre import (
    band_ild_error_db as band_ild_error_db,
    coherence_error as coherence_error,
    colouration_db as colouration_db,
    treble_db as treble_db,
)
from .microphones.faults import MicrophoneFault as MicrophoneFault
from .rendering.head import HeadTrack as HeadTrack, load_head_track as load_head_track
from .rendering.offline import Renderer as Renderer, Rendering as Rendering
from .rendering.setup import EngineOptions as EngineOptions, prepare_engine as prepare_engine
from .rendering.stream_renderer import StreamRenderer as StreamRenderer
from .rendering.streaming import (
    StreamState as StreamState,
    start_stream as start_stream,
    stream_step as stream_step,
)
from .simulation.dataset import Dataset as Dataset, Example as Example
from .simulation.description import (
    Fault as Fault,
    Scene as Scene,
    Signals as Signals,
    Talker as Talker,
    Wearer as Wearer,
)
from .simulation.rooms import Images as Images, Room as Room, image_sources as image_sources
from .simulation.scenes import Simulator as Simulator
from .training.api import train as train

__version__: str
