//! Small logs of lookups for `rank`, and its rows.

use super::node::Folder;

/// Each line is `DAY NETWORKS NAME [RCODE [TRANSPORT]]`: a day of December 2026, and a network `N` or networks `N-M`.
pub fn log(lines: &[&str]) -> String {
    let mut log = String::from("time,client,name,type,rcode,transport\n");
    for line in lines {
        let words: Vec<&str> = line.split(' ').collect();
        let (first, last) = words[1].split_once('-').unwrap_or((words[1], words[1]));
        let rcode = words.get(3).unwrap_or(&"NOERROR");
        let transport = words.get(4).unwrap_or(&"udp");
        for network in first.parse::<u16>().unwrap()..=last.parse().unwrap() {
            let [high, low] = network.to_be_bytes();
            log += &format!(
                "2026-12-{:0>2}T12:00:00Z,10.{high}.{low}.1,\"{}\",AAAA,{rcode},{transport}\n",
                words[0], words[2]
            );
        }
    }
    log
}

/// Has the lookups as the file `in`.
pub fn folder(lines: &[&str]) -> Folder {
    let folder = Folder::with("");
    folder.write("in", log(lines));
    folder
}

impl Folder {
    /// These columns of `rank`'s CSV, with a space between cells and `; ` between rows.
    #[track_caller]
    pub fn ranked(&self, arguments: &str, columns: &str) -> String {
        let ran = self.run(format!("rank --format csv {arguments}").trim());
        assert_eq!(ran.code, 0, "{}", ran.stderr);
        let rows: Vec<Vec<&str>> = ran.stdout.lines().map(|row| row.split(',').collect()).collect();
        let wanted: Vec<usize> =
            columns.split(' ').map(|name| rows[0].iter().position(|column| *column == name).unwrap()).collect();
        rows[1..]
            .iter()
            .map(|row| wanted.iter().map(|at| row[*at]).collect::<Vec<_>>().join(" "))
            .collect::<Vec<_>>()
            .join("; ")
    }

    /// The error of a `rank` that must fail, and print no result.
    #[track_caller]
    pub fn refused(&self, arguments: &str) -> String {
        let ran = self.run(&format!("rank {arguments}"));
        assert!((1..=2).contains(&ran.code) && ran.stdout.is_empty(), "{arguments} gave {}: {}", ran.code, ran.stderr);
        ran.stderr
    }

    /// The files in a folder whose names end so, in order.
    pub fn files(&self, folder: &str, ending: &str) -> Vec<String> {
        let names = std::fs::read_dir(self.0.path().join(folder))
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let mut paths: Vec<String> =
            names.filter(|name| name.ends_with(ending)).map(|name| format!("{folder}/{name}")).collect();
        paths.sort();
        paths
    }

    pub fn bytes(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.0.path().join(name)).unwrap()
    }
}
