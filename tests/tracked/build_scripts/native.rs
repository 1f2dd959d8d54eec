use restamp::{CacheDir, Files, tracked};
use std::{env, error::Error, path::PathBuf};

pub fn main() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR"));
    let store = CacheDir::new(".", out.join("cache"))?.version_by_executable()?.store("native");
    let mut build = cc::Build::new();
    // Here `cc` reads CC, CFLAGS and their kin, and tells Cargo to watch them.
    let compiler = build.try_get_compiler()?;
    let key = (format!("{:?}", compiler.to_command()), format!("{:?}", build.try_get_archiver()?));
    tracked(&store, key, |fs| -> Result<(), Box<dyn Error>> {
        fs.program(compiler.path())?;
        let dir = fs.output(out.join("native"))?;
        build.files(fs.find(&Files::new("native").include("*.c"))?);
        build.flag("-MD").out_dir(&dir).cargo_metadata(false).try_compile("native")?;
        for depfile in Files::new(&dir).include("**/*.d").find()? {
            fs.depfile(depfile)?;
        }
        fs.cargo(&format!("rustc-link-search=native={}", dir.display()))?;
        Ok(fs.cargo("rustc-link-lib=static=native")?)
    })?;
    print!("{}", restamp::cargo_directives(&store)?);
    Ok(())
}
