# The public interface. Editors and type checkers read it here, and so does __init__.py.

from qrff_dask.coding.quantizers.beta import Beta as Beta
from qrff_dask.coding.quantizers.lloyd_max import LloydMax as LloydMax
from qrff_dask.coding.quantizers.nearest import Nearest as Nearest
from qrff_dask.coding.quantizers.phase import Phase as Phase
from qrff_dask.coding.quantizers.sigma_delta import SigmaDelta as SigmaDelta
from qrff_dask.coding.quantizers.stochastic import Stochastic as Stochastic
from qrff_dask.coding.quantizers.unquantized import Unquantized as Unquantized
from qrff_dask.display.choice import progress as progress
from qrff_dask.display.plots import plot as plot
from qrff_dask.display.watching import watch as watch
from qrff_dask.encoders.learned import LearnedRFF as LearnedRFF
from qrff_dask.encoders.quantized import QuantizedRFF as QuantizedRFF
from qrff_dask.errors import InputError as InputError
from qrff_dask.errors import QrffError as QrffError
from qrff_dask.errors import StoreError as StoreError
from qrff_dask.learn.incremental import Incremental as Incremental
from qrff_dask.learn.pca import KernelPCA as KernelPCA
from qrff_dask.learn.ridge import KernelRidge as KernelRidge
from qrff_dask.learn.ridge import KernelRidgeClassifier as KernelRidgeClassifier
from qrff_dask.learn.sgd.estimators import KernelSGDClassifier as KernelSGDClassifier
from qrff_dask.learn.sgd.estimators import KernelSGDRegressor as KernelSGDRegressor
from qrff_dask.loading import load_model as load_model
from qrff_dask.planning import plan as plan
from qrff_dask.readers.reading import read as read
from qrff_dask.stats.diagnostics import diagnose as diagnose
from qrff_dask.stats.gram import feature_gram as feature_gram
from qrff_dask.stats.gram import gram as gram
from qrff_dask.stats.gram import gram_product as gram_product
from qrff_dask.stats.reference import Reference as Reference
from qrff_dask.stats.two_sample import mmd as mmd
from qrff_dask.stats.two_sample import mmd_test as mmd_test
from qrff_dask.store.create import write_codes as write_codes
from qrff_dask.store.handle import CodeStore as CodeStore
from qrff_dask.store.handle import open_codes as open_codes
from qrff_dask.tuning.search import tune as tune

__version__: str
