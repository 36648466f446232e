from dataclasses import replace

from rsseg_tf.audit.leakage import separated
from rsseg_tf.experiments.benchmarks import benchmarks_without_files, isprs_benchmarks
from rsseg_tf.experiments.paper import load_paper
from tests.support import ROOT, moved, noise, write


def test_a_papers_split_stays_as_published_and_says_that_it_leaks(tmp_path):
    paper = load_paper(ROOT / "experiments/dual_path")[0]
    bare = benchmarks_without_files(paper)[0]
    data, ids = bare.dataset, [bare.dataset.splits[name][0] for name in ("train", "test")]
    for scene_id, left in zip(ids, (0, 60), strict=True):
        image = write(tmp_path / f"{scene_id}.tif", noise(4, seed=left), place=moved(left))
        data.scenes[scene_id] = replace(data.scenes[scene_id], image=(image,))
    (benchmark,) = isprs_benchmarks(paper, {bare.name: data})
    assert f"The published split leaks: the tiles {ids[0]} and {ids[1]} overlap." in benchmark.notes
    assert separated(benchmark.dataset) == (benchmark.dataset, []) and separated(data)[1]
