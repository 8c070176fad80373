"""Write episodes of Dict observations and actions in each format that `data=` takes, with that format's own library."""

import csv
import warnings

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq


def by_key(rows):
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def flat_columns(episodes):
    seen = by_key([each for episode in episodes for each in episode[0][:-1]])
    actions = by_key([each for episode in episodes for each in episode[1]])
    rewards = np.concatenate([episode[2] for episode in episodes])
    numbers = np.concatenate([np.full(len(episode[2]), number) for number, episode in enumerate(episodes)])
    return seen, actions, rewards, numbers


def write_npz(path, episodes, env):
    seen, actions, rewards, numbers = flat_columns(episodes)
    columns = {f"obs/{key}": each for key, each in seen.items()} | {f"acts/{key}": actions[key] for key in actions}
    np.savez(path / "log.npz", **columns, rews=rewards, dones=np.diff(numbers, append=-1) != 0)
    return path / "log.npz"


def write_csv(path, episodes, env):
    seen, actions, rewards, numbers = flat_columns(episodes)
    columns = {"episode": numbers, "reward": rewards}
    for key, values in (seen | {f"action.{key}": each for key, each in actions.items()}).items():
        columns |= {key: values} if values.ndim == 1 else {f"{key}[{i}]": each for i, each in enumerate(values.T)}
    with (path / "log.csv").open("w", newline="") as file:
        names = sorted(columns, reverse=True)
        csv.writer(file).writerows([names, *zip(*(columns[name].tolist() for name in names), strict=True)])
    return path / "log.csv"


def write_parquet(path, episodes, env):
    seen, actions, rewards, numbers = flat_columns(episodes)
    columns = {f"observation.{key}": each.tolist() for key, each in seen.items()}
    columns["action"] = [{key: each[row].tolist() for key, each in actions.items()} for row in range(len(rewards))]
    steps = np.arange(len(numbers)) - np.searchsorted(numbers, numbers)
    table = pa.table(columns | {"next.reward": rewards, "episode_index": numbers, "frame_index": steps})
    pq.write_table(table.sort_by([("frame_index", "descending")]), path / "log.parquet")
    return path / "log.parquet"


def write_hdf5(path, episodes, env):
    with h5py.File(path / "log.hdf5", "w") as file:
        file["mask/train"] = [b"demo_0"]
        for number, (seen, actions, rewards) in enumerate(episodes):
            demo = file.create_group(f"data/demo_{number + 8}")
            for group, rows in (("obs", seen[:-1]), ("next_obs", seen[1:]), ("actions", actions)):
                for key, values in by_key(rows).items():
                    demo[f"{group}/{key}"] = values.astype("S") if values.dtype.kind == "U" else values
            demo["rewards"], demo["states"] = rewards, np.ones((len(rewards), 2))
            demo["dones"] = np.arange(len(rewards)) > 6  # As in robomimic, this stays up after a success.
    return path / "log.hdf5"


def write_minari(path, episodes, env, **options):
    """The variable MINARI_DATASETS_PATH must be `path`."""
    import minari

    def columns(rows):
        if not isinstance(rows[0], dict):
            return np.array(rows)
        return {key: each.tolist() if each.dtype.kind == "U" else each for key, each in by_key(rows).items()}

    buffers = []
    for seen, actions, rewards in episodes:
        never, last = np.zeros(len(rewards), bool), np.arange(len(rewards)) == len(rewards) - 1
        values = {"observations": columns(seen), "actions": columns(actions), "rewards": rewards}
        buffers.append(minari.data_collector.EpisodeBuffer(**values, terminations=never, truncations=last))
    both = {"observation_space": env.observation_space, "action_space": env.action_space}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        minari.create_dataset_from_buffers("log-v0", buffers, **both, **options)
    return path / "log-v0"


WRITERS = (write_npz, write_csv, write_parquet, write_hdf5, write_minari)
