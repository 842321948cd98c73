// The three panes follow the slider: by seeking in their videos, or else by the nearest moment.
{
  const clip = JSON.parse(byId("moments").textContent);
  const slider = byId("moment");
  const stills = [...document.querySelectorAll("#panes img")];
  const videos = [...document.querySelectorAll("#panes video")];
  const busiest = { ...clip.busiest, pictures: stills.map((still) => still.src) };
  const moments = [busiest, ...clip.moments];
  const frameSeconds = clip.duration / clip.frames;
  const hasEvenRate = Math.abs(clip.duration * clip.fps - clip.frames) < 1;

  const label = (frame, time, remark = "") => {
    const place = frame === null ? "" : `Frame ${frame}, `;
    byId("moment-label").textContent = `${place}${time.toFixed(2)} s. ${remark}`;
  };

  const showNearestMoment = (frame) => {
    const distance = (moment) => Math.abs(moment.frame - frame);
    const nearest = moments.reduce((best, next) => (distance(next) < distance(best) ? next : best));
    stills.forEach((still, pane) => (still.src = nearest.pictures[pane]));
    let remark = "Without videos that the browser can play, only some frames are at hand.";
    if (nearest.frame === frame) remark = nearest === busiest ? "It has the most foreground." : "";
    label(nearest.frame, nearest.time, remark);
  };

  const seek = (index) => {
    // The middle of a frame is safe from rounding.
    videos.forEach((video, pane) => (video.currentTime = clip.videos[pane][1] + (index + 0.5) * frameSeconds));
    label(hasEvenRate ? clip.first_frame + index : null, clip.start_time + index * frameSeconds);
  };

  let isSeekable = false;
  const show = () => {
    const index = Number(slider.value);
    videos.forEach((video) => (video.hidden = !isSeekable));
    if (isSeekable) seek(index);
    else showNearestMoment(clip.first_frame + index);
  };

  // The videos are loaded only once the slider is moved.
  const loadVideos = () => clip.videos.forEach(([address], pane) => {
    videos[pane].onloadeddata = videos[pane].onerror = () => {
      isSeekable = videos.every((video) => video.videoWidth > 0 && !video.error);
      show();
    };
    videos[pane].preload = "auto";
    videos[pane].src = address;
  });

  slider.addEventListener("input", loadVideos, { once: true });
  slider.addEventListener("input", show);
  slider.value = busiest.frame - clip.first_frame;
  slider.hidden = moments.length === 1 && clip.videos.length === 0;
  show();
}
